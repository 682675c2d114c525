"""Dialogs, which open over a screen and close with an answer."""
