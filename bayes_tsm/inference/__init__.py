"""From measurements to a variable that allows for how few they are."""
