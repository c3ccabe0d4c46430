"""The inside of the optimizer. It works on one flat vector, shaped (*batch, n), that holds every parameter."""
