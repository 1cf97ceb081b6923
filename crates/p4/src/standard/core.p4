// The language's own errors. `packet_in`, `verify` and `static_assert` are known to the checker.

error { NoError, PacketTooShort, NoMatch, StackOutOfBounds }
error { HeaderTooShort, ParserTimeout, ParserInvalidArgument }

// Programs test for this, to learn whether they have been included.
#define _CORE_P4_
