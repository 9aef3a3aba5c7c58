"""One stage loop, one result builder and one output folder, for every interface."""
