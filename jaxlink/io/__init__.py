"""Files and linker output to tables, and tables to text."""
