"""Search around black boxes with few calls, through quadratic models of them."""
