"""Safety rules that speak of the action, the step's ``info`` or the past, and their monitors."""
