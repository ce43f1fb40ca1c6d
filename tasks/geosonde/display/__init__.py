"""Products as people see them: maps, pictures and single points, all made from the product files."""
