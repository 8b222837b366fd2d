"""One file a filter. Each is a class whose fields are its settings; `methods.py` gives them their names."""
