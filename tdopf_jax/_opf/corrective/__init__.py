"""The actions after outages at one dispatch: how they are found, and how users get them."""
