"""What faces the user: checks of arguments, warnings and progress bars."""
