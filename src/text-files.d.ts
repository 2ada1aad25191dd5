// The build turns these files into strings.
declare module '*.sh' {
  const text: string;
  export default text;
}

declare module '*.proto' {
  const text: string;
  export default text;
}
