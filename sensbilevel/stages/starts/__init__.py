"""The method's stage: each start goes through the method and the polish, in order or with the help of workers."""
