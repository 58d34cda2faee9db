"""Set-up and test-model tools. They are not part of the installed package."""
