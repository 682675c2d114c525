"""Lists of repositories, as people write and save them."""
