"""What differs between the interfaces of python-can. `opening.open_adapter` chooses the class."""
