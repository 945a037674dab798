"""What keying needs only for a peer of wire version 1 or 2. It can all go when those versions are dropped."""
