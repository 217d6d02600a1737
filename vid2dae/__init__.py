"""From video or time series to constraints and equations of motion."""
