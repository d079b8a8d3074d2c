"""Settings for local controls, and direct schedules of taps and banks, over a period."""
