"""Finding a table in a sheet, and what its columns and rows hold. Every reader of tables shares this."""
