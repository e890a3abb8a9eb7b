"""One way to solve: the session, its chains, and the checked answer."""
