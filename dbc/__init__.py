"""The default bus description, installed as `mixid.dbc`."""
