"""From a user's table to levels, profiles and cell statistics. Only this package sees rows."""
