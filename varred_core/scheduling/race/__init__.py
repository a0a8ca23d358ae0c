"""The race: short stages of rival plans, and their forecasts."""
