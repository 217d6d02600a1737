"""The path from the user's inputs and options to a model, shared by Python and the command line."""
