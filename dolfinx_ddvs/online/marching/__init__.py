"""Large sparse systems with many inputs, which are solved one stretch of time after another."""
