"""The classes of a result: their shares, their members and their plot."""
