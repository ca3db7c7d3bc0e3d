"""`python -m hedgewatt`"""

from hedgewatt.cli import main

main()
