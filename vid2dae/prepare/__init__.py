"""What is known of a series before any model: its noise, gaps and outliers."""
