"""The interactive view of a test's decisions.

Every decision is made in Python, by `decide`. The script in the browser only looks one up, so it
cannot disagree. `contents` gathers them, and `view` joins them with the files of this folder.
"""
