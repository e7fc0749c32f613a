"""The paper's active-inference baseline. The paper gives no detail, so this is an adaptation."""
