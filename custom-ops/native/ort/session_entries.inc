// Entries that the addon needs to make and run sessions.
