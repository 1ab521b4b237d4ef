"""The tables of members.sqlite. Append a migration, and edit none."""

MIGRATIONS = [
    [
        "CREATE TABLE authority (certificate BLOB NOT NULL, key BLOB NOT NULL, address TEXT)",
        """CREATE TABLE members (
            name TEXT PRIMARY KEY,
            role TEXT NOT NULL,
            state TEXT NOT NULL,
            fingerprint TEXT,
            expires REAL NOT NULL,
            invitation TEXT NOT NULL UNIQUE
        )""",
    ],
    # Only for a name that was given out again after it was revoked.
    ["CREATE TABLE owners (name TEXT PRIMARY KEY, owner TEXT NOT NULL)"],
    [
        """CREATE TABLE fleet_tokens (
            invitation TEXT PRIMARY KEY,
            fleet TEXT NOT NULL,
            uses INTEGER NOT NULL,
            used INTEGER NOT NULL,
            expires REAL NOT NULL,
            stopped INTEGER NOT NULL
        )""",
        # A device that is barred was revoked by name, and no later token takes its key back.
        """CREATE TABLE devices (
            name TEXT PRIMARY KEY,
            fleet TEXT NOT NULL,
            state TEXT NOT NULL,
            fingerprint TEXT NOT NULL,
            expires REAL NOT NULL,
            barred INTEGER NOT NULL
        )""",
        "CREATE INDEX devices_by_fleet ON devices (fleet, state, expires, name)",
        "CREATE TABLE keepers (invitation TEXT PRIMARY KEY, is_site INTEGER NOT NULL)",
    ],
    # Both are empty unless the CA is being replaced.
    [
        "CREATE TABLE successor (certificate BLOB NOT NULL, key BLOB NOT NULL, link BLOB NOT NULL)",
        "CREATE TABLE ready (fingerprint TEXT PRIMARY KEY)",
    ],
]
