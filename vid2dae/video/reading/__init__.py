"""Opening a clip, and decoding its frames with their times."""
