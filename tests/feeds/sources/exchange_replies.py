"""Made-up replies in the shape of each exchange's public API, by path.

Each has one spot market: BTC/USDT, bid 100 for 2, ask 101 for 3, and 5,000 BTC traded.
"""


def binance(now_ms):
    market = {
        "symbol": "BTCUSDT",
        "status": "TRADING",
        "baseAsset": "BTC",
        "quoteAsset": "USDT",
        "filters": [],
    }
    sides = {"bidPrice": "100", "bidQty": "2", "askPrice": "101", "askQty": "3"}
    ticker = {"symbol": "BTCUSDT", **sides, "volume": "5000", "quoteVolume": "502500", "closeTime": now_ms}
    return {
        "/api/v3/exchangeInfo": {"symbols": [market | {"isSpotTradingAllowed": True}]},
        "/api/v3/ticker/24hr": [ticker],
    }


def mexc(now_ms):
    replies = binance(now_ms)
    replies["/api/v3/exchangeInfo"]["symbols"][0]["status"] = "1"
    return replies | {"/api/v1/contract/detail": {"success": True, "code": 0, "data": []}}


def bybit(now_ms):
    def listing(item):
        def answer(query):
            found = [item] * (query["category"] == "spot")
            return {"retCode": 0, "result": {"category": query["category"], "list": found}, "time": now_ms}

        return answer

    market = {"symbol": "BTCUSDT", "baseCoin": "BTC", "quoteCoin": "USDT", "status": "Trading"}
    sides = {"bid1Price": "100", "bid1Size": "2", "ask1Price": "101", "ask1Size": "3"}
    return {
        "/v5/market/instruments-info": listing(market | {"lotSizeFilter": {}, "priceFilter": {}}),
        "/v5/market/tickers": listing(
            {"symbol": "BTCUSDT", **sides, "volume24h": "5000", "turnover24h": "502500"}
        ),
    }


def coinbase(now_ms, bases=("BTC",)):
    def product(base, quote, **more):
        names = {"product_id": f"{base}-{quote}", "base_currency_id": base, "quote_currency_id": quote}
        figures = {"price": "100.5", "volume_24h": "5000", "trading_disabled": False}
        return {**names, **figures, "product_type": "SPOT", "alias": "", "alias_to": [], **more}

    def book(query):
        sides = {"bids": [{"price": "100", "size": "2"}], "asks": [{"price": "101", "size": "3"}]}
        return {
            "pricebook": {"product_id": query["product_id"], **sides, "time": "2026-05-28T16:00:00.000000Z"}
        }

    products = [product(base, "USDT", alias_to=[f"{base}-USDC"]) for base in bases]
    products.append(product("BTC", "USDC", alias="BTC-USDT"))
    return {
        "/v2/currencies": {"data": []},
        "/v2/currencies/crypto": {"data": []},
        "/v2/exchange-rates": {"data": {"currency": "USD", "rates": {}}},
        "/api/v3/brokerage/market/products": lambda query: {
            "products": products * (query.get("product_type") != "FUTURE")
        },
        "/api/v3/brokerage/market/product_book": book,
    }


def okx(now_ms):
    name = {"instType": "SPOT", "instId": "BTC-USDT"}
    sides = {"bidPx": "100", "bidSz": "2", "askPx": "101", "askSz": "3"}
    ticker = {**name, **sides, "vol24h": "5000", "volCcy24h": "502500", "ts": str(now_ms)}
    market = {**name, "baseCcy": "BTC", "quoteCcy": "USDT", "state": "live"}
    return {
        "/api/v5/public/instruments": {"code": "0", "data": [market]},
        "/api/v5/market/tickers": {"code": "0", "data": [ticker]},
    }


def upbit(now_ms):
    name = {"market": "USDT-BTC"}
    ticker = {**name, "trade_price": 100.5, "acc_trade_volume_24h": 5000, "trade_timestamp": now_ms - 900_000}
    top = {"bid_price": 100, "bid_size": 2, "ask_price": 101, "ask_size": 3}
    return {
        "/v1/market/all": [name | {"english_name": "Bitcoin"}],
        "/v1/ticker/all": [ticker],
        "/v1/orderbook": [{**name, "timestamp": now_ms, "orderbook_units": [top]}],
    }


def bitget(now_ms):
    def listing(*items):
        return {"code": "00000", "msg": "success", "data": items}

    market = {"symbol": "BTCUSDT", "baseCoin": "BTC", "quoteCoin": "USDT", "status": "online"}
    sides = {"bidPr": "100", "bidSz": "2", "askPr": "101", "askSz": "3"}
    ticker = {"symbol": "BTCUSDT", **sides, "baseVolume": "5000", "quoteVolume": "502500", "ts": str(now_ms)}
    return {
        "/api/v2/spot/public/coins": listing(),
        "/api/v2/margin/currencies": listing(),
        "/api/v3/market/instruments": listing(),
        "/api/v2/spot/public/symbols": listing(market | {"pricePrecision": "2", "quantityPrecision": "6"}),
        "/api/v2/spot/market/tickers": listing(ticker),
    }


def gate(now_ms):
    ticker = {"currency_pair": "BTC_USDT", "highest_bid": "100", "lowest_ask": "101", "base_volume": "5000"}
    market = {"id": "BTC_USDT", "base": "BTC", "quote": "USDT", "trade_status": "tradable"}
    return {
        "/api/v4/spot/currencies": [],
        "/api/v4/margin/currency_pairs": [],
        "/api/v4/spot/currency_pairs": [market],
        "/api/v4/spot/tickers": [ticker | {"quote_volume": "502500"}],
    }


def kucoin(now_ms):
    sides = {"buy": "100", "bestBidSize": "2", "sell": "101", "bestAskSize": "3"}
    ticker = {"symbol": "BTC-USDT", **sides, "vol": "5000", "volValue": "502500"}
    market = {"symbol": "BTC-USDT", "baseCurrency": "BTC", "quoteCurrency": "USDT", "enableTrading": True}
    return {
        "/api/v3/currencies": {"code": "200000", "data": []},
        "/api/v2/symbols": {"code": "200000", "data": [market]},
        "/api/v1/market/allTickers": {"code": "200000", "data": {"time": now_ms, "ticker": [ticker]}},
    }


def htx(now_ms):
    market = {"symbol": "btcusdt", "base-currency": "btc", "quote-currency": "usdt", "state": "online"}
    ticker = {
        "symbol": "btcusdt",
        "bid": 100,
        "bidSize": 2,
        "ask": 101,
        "askSize": 3,
        "amount": 5000,
        "vol": 502500,
    }
    return {
        "/v2/reference/currencies": {"code": 200, "data": []},
        "/v1/common/symbols": {"status": "ok", "data": [market]},
        "/market/tickers": {"status": "ok", "ts": now_ms, "data": [ticker]},
    }


def kraken(now_ms):
    market = {
        "altname": "XBTUSDT",
        "lot_decimals": 8,
        "pair_decimals": 1,
        "wsname": "XBT/USDT",
        "base": "XXBT",
        "quote": "USDT",
        "status": "online",
    }
    ticker = {
        "b": ["100", "2", "2.000"],
        "a": ["101", "3", "3.000"],
        "v": ["40", "5000"],
        "p": ["100", "100"],
    }
    return {
        "/0/public/Assets": {
            "error": [],
            "result": {
                "XXBT": {"altname": "XBT", "decimals": 10},
                "USDT": {"altname": "USDT", "decimals": 8},
            },
        },
        "/0/public/AssetPairs": {"error": [], "result": {"XBTUSDT": market}},
        "/0/public/Ticker": {"error": [], "result": {"XBTUSDT": ticker}},
    }


def cryptocom(now_ms):
    market = {
        "symbol": "BTC_USDT",
        "inst_type": "CCY_PAIR",
        "base_ccy": "BTC",
        "quote_ccy": "USDT",
        "tradable": True,
    }
    ticker = {"i": "BTC_USDT", "b": "100", "k": "101", "v": "5000", "vv": "502500", "t": now_ms}
    return {
        "/exchange/v1/public/get-instruments": {"code": 0, "result": {"data": [market]}},
        "/exchange/v1/public/get-tickers": {"code": 0, "result": {"data": [ticker]}},
    }
