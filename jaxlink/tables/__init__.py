"""Files to tables, their columns to values, and tables to text."""
