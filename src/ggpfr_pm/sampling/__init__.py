"""The parameters' posterior: its peak, coordinates that whiten it, and importance sampling."""
