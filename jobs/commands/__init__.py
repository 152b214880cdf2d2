"""One module a command. Each holds the public function that the command line calls."""
