"""What every method shares: the evaluation gate, the budget and clock, the best points, and chains."""
