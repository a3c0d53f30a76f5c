"""Tables that are not what their owner thinks. `checks.py` lists what a new model looks for."""
