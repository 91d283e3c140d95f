"""Message types, and the enumerated values of fields. Each class is named after its field."""


class MsgType:
    HEARTBEAT = "0"
    TEST_REQUEST = "1"
    RESEND_REQUEST = "2"
    REJECT = "3"
    SEQUENCE_RESET = "4"
    LOGOUT = "5"
    LOGON = "A"
    EXECUTION_REPORT = "8"
    ORDER_CANCEL_REJECT = "9"
    NEW_ORDER_SINGLE = "D"
    ORDER_CANCEL_REQUEST = "F"
    ORDER_CANCEL_REPLACE_REQUEST = "G"
    ORDER_STATUS_REQUEST = "H"
    LIST_CANCEL_REQUEST = "K"
    LIST_STATUS_REQUEST = "M"
    DONT_KNOW_TRADE = "Q"
    QUOTE_REQUEST = "R"
    QUOTE = "S"
    MARKET_DATA_REQUEST = "V"
    QUOTE_CANCEL = "Z"
    QUOTE_STATUS_REQUEST = "a"
    SECURITY_DEFINITION_REQUEST = "c"
    SECURITY_STATUS_REQUEST = "e"
    TRADING_SESSION_STATUS_REQUEST = "g"
    BUSINESS_MESSAGE_REJECT = "j"
    ORDER_MASS_CANCEL_REQUEST = "q"
    ORDER_MASS_CANCEL_REPORT = "r"
    SECURITY_LIST_REQUEST = "x"
    NEW_ORDER_MULTILEG = "AB"
    MULTILEG_ORDER_CANCEL_REPLACE = "AC"
    TRADE_CAPTURE_REPORT_REQUEST = "AD"
    TRADE_CAPTURE_REPORT = "AE"
    ORDER_MASS_STATUS_REQUEST = "AF"
    QUOTE_STATUS_REPORT = "AI"
    QUOTE_RESPONSE = "AJ"
    REQUEST_FOR_POSITIONS = "AN"
    TRADE_CAPTURE_REPORT_ACK = "AR"
    COLLATERAL_INQUIRY = "BB"
    NETWORK_STATUS_REQUEST = "BC"
    USER_REQUEST = "BE"
    ORDER_MASS_ACTION_REQUEST = "CA"


NEW_ORDERS = (MsgType.NEW_ORDER_SINGLE, MsgType.NEW_ORDER_MULTILEG, MsgType.QUOTE_RESPONSE)
REPLACES = (MsgType.ORDER_CANCEL_REPLACE_REQUEST, MsgType.MULTILEG_ORDER_CANCEL_REPLACE)
ORDERS_AND_REPLACES = (*NEW_ORDERS, *REPLACES)


class ExecType:
    NEW = "0"
    PARTIAL_FILL = "1"
    FILL = "2"
    CANCELED = "4"
    REPLACED = "5"
    PENDING_CANCEL = "6"
    REJECTED = "8"
    PENDING_NEW = "A"
    EXPIRED = "C"
    RESTATED = "D"
    PENDING_REPLACE = "E"
    TRADE = "F"
    TRADE_CORRECT = "G"
    TRADE_CANCEL = "H"
    ORDER_STATUS = "I"


class OrdStatus:
    NEW = "0"
    PARTIALLY_FILLED = "1"
    FILLED = "2"
    DONE_FOR_DAY = "3"
    CANCELED = "4"
    REPLACED = "5"
    PENDING_CANCEL = "6"
    REJECTED = "8"
    PENDING_NEW = "A"
    CALCULATED = "B"
    EXPIRED = "C"
    PENDING_REPLACE = "E"


class ExecTransType:
    NEW = "0"
    CANCEL = "1"
    CORRECT = "2"
    STATUS = "3"


class TradeReportTransType:
    CANCEL = "1"
    REPLACE = "2"
    REVERSE = "4"


class Side:
    BUY = "1"
    SELL = "2"
    SELL_SHORT = "5"
    SELL_SHORT_EXEMPT = "6"
    UNDISCLOSED = "7"
    AS_DEFINED = "B"
    OPPOSITE = "C"


class OrdType:
    MARKET = "1"
    LIMIT = "2"
    STOP_LIMIT = "4"
    LIMIT_OR_BETTER = "7"
    LIMIT_WITH_OR_WITHOUT = "8"
    LIMIT_ON_CLOSE = "B"
    PREVIOUSLY_QUOTED = "D"
    PREVIOUSLY_INDICATED = "E"
    FOREX_LIMIT = "F"
    FOREX_SWAP = "G"
    FOREX_PREVIOUSLY_QUOTED = "H"


class TimeInForce:
    GOOD_TILL_CANCEL = "1"
    GOOD_TILL_DATE = "6"


class SettlType:
    REGULAR = "0"
    CASH = "1"
    NEXT_DAY = "2"
    T_PLUS_2 = "3"
    T_PLUS_3 = "4"
    T_PLUS_4 = "5"
    FUTURE = "6"
    T_PLUS_5 = "9"
    SPOT_NEXT = "C"


class QuoteType:
    TRADEABLE = "1"


class QuoteRespType:
    HIT_OR_LIFT = "1"
    EXPIRED = "3"
    COVER = "4"
    DONE_AWAY = "5"
    PASS = "6"


class QuoteStatus:
    REJECTED = "5"
    REMOVED_FROM_MARKET = "6"
    EXPIRED = "7"
    NOT_FOUND = "9"
    PASS = "11"
    CANCELED = "17"


class MultiLegReportingType:
    INDIVIDUAL_LEG = "2"
    MULTI_LEG = "3"


class CommType:
    ABSOLUTE = "3"


class HandlInst:
    AUTOMATED = "1"


class OrdRejReason:
    BROKER_OPTION = "0"
    EXCEEDS_LIMIT = "3"
    DUPLICATE_ORDER = "6"


class CxlRejReason:
    TOO_LATE = "0"
    UNKNOWN_ORDER = "1"
    BROKER_OPTION = "2"


class CxlRejResponseTo:
    CANCEL = "1"
    REPLACE = "2"


class BusinessRejectReason:
    OTHER = "0"
    UNSUPPORTED_MESSAGE_TYPE = "3"


class MassCancel:
    REJECTED = "0"
    ALL_ORDERS = "7"


class MassActionType:
    CANCEL = "3"


class MiscFeeBasis:
    ABSOLUTE = "0"


class PartyRole:
    CONTRA_FIRM = "17"
    CONTRA_CLEARING_FIRM = "18"
    CONTRA_TRADER = "37"
    CONTRA_INVESTOR_ID = "39"
    ACCEPTABLE_COUNTERPARTY = "56"


class EncryptMethod:
    NONE = "0"


class ApplVerId:
    FIX_50_SP2 = "9"


class Boolean:
    YES = "Y"
    NO = "N"
