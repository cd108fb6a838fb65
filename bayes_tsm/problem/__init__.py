"""What the user states: the problem and its limit states, checked before any model call."""
