"""`python -m privconv_plugin` is `privconv`."""

from privconv_plugin.cli.app import main

main()
