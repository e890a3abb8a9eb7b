"""Raise the bound: by cuts, by tightening, by pieces in a MILP, and by a tree of boxes."""
