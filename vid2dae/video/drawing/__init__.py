"""Pictures for people: overlays, the window for clicking, and rendered clips."""
