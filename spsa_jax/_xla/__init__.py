"""Every workaround for the compiler. `_switch` turns them off."""
