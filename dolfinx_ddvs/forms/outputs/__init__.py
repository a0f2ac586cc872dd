"""The kinds of output. A new kind is one subclass of `kind.OutputKind`, in a file here."""
