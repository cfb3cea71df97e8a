"""The interior path that gives Newton steps their start on flat problems."""
