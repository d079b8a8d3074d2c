"""The power flow with local controls acting."""
