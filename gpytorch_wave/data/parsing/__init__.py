"""From the bytes of a file to tables and named arrays, with the headings, units and statements around them."""
