// The language's own errors. `packet_in`, `verify` and `static_assert` are known to the checker.

error { NoError, PacketTooShort, NoMatch, StackOutOfBounds }
error { HeaderTooShort, ParserTimeout, ParserInvalidArgument }
