"""One module per command. Its `command` function is `privconv <module name>`."""
