"""What each kind of system brings to the shared search: a library, priors and coordinates."""
