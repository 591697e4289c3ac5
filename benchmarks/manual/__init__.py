"""The figures and the output of the manual's introduction, recipes and worked studies."""
