"""Matplotlib figures. They take their colours and sizes from the user's style."""
