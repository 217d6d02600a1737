"""Finding the things in a clip that could be markers, from samples of its frames."""
