"""The moderated t of Smyth (2004), in which each column's variance borrows from all the others'.

The prior is fitted once, to the whole table. Each tile then works on its own columns alone.
"""
