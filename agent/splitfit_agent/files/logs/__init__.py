"""A site's data as a log keeps it: in many files, of which only the recent rows may be wanted."""
