"""What every stage needs: type aliases, checks of arguments, wording, settings and the seed."""
