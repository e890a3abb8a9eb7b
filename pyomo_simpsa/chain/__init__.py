"""What every method shares: the evaluator, the budget, the incumbents and the trace."""
