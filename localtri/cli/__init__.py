"""One thin module for each command. Each imports torch only once it runs."""
