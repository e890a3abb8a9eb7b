"""Linear relaxations of the problem."""
